"""State estimation."""


class KalmanFilter: ...

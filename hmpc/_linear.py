"""Linear models."""


class LinearModel: ...

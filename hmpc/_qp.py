"""Any convex QP."""


class Solution: ...


def solve_qp() -> None: ...

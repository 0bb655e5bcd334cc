"""One QP in, one point out."""

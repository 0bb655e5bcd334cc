"""Load frequency control of areas that are joined by ties."""

"""The problems of random_problems.py."""

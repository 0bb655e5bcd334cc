"""Commissions the nodes once. Then a measurement goes in, and a decision comes out."""

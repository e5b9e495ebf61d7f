"""Simulations through the real engine: how often it stops a harmless change, and how soon it stops a harmful one."""

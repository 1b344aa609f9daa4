"""Weighing trained models against each other, and joining them into one."""

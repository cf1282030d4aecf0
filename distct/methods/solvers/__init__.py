"""Algorithms that minimise a data term plus a penalty. A method chooses and sets one."""

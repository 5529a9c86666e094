"""What a coder achieves: the switched network, its objective, and the problem to solve."""

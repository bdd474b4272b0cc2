"""What a member holds: its variables, and the grid, levels and times that each lies on."""

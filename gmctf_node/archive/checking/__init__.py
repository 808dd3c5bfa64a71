"""Read stored files again, to prove them sound or find their damage."""

"""An MPI-parallel ensemble Kalman filter for large state vectors."""

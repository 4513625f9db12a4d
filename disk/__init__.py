"""The file helpers that both servers and clients need."""

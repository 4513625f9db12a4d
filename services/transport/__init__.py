"""How calls reach the service: gRPC's and the web's own details, and TLS."""

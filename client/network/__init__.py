"""Who the servers are, and how the client reaches them."""

"""Who the servers are, and reaching them."""

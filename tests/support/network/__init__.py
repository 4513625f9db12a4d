"""What stands between a client and its servers: relays, lies, slow links and certificates."""

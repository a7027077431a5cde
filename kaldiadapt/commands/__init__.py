"""One file for each command: check the request, call a driver, publish. No command imports another."""

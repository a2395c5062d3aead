"""The driver, and the sockets that it works: transports, HTTP and proxies."""

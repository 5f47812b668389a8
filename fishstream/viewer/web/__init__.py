"""The server: views over HTTP, and a page to steer them."""

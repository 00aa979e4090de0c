"""The HTTP routes: each decodes a request, calls the service and encodes its answer."""

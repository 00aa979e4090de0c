from aifu_server.web.routing import Route

ROUTES: list[Route] = []

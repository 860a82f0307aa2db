"""REST: the door, the routes and their OpenAPI description."""

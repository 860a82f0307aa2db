"""REST: access control, the routes and their OpenAPI description."""

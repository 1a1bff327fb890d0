"""The Content-Security-Policy header of every reply."""

from django.http import HttpRequest, HttpResponse

from engram_site.http.middleware import Handler

STRICT_POLICY = "default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
# The admin's Alpine.js evaluates attributes, and it and Swagger UI set inline styles. Other hosts stay shut out.
TOOL_POLICY = (
    f"{STRICT_POLICY}; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; img-src 'self' data:"
)
TOOL_PAGES = ("/admin/", "/docs", "/v1/docs")


def add_security_policy(get_response: Handler) -> Handler:
    """Return a middleware that sets the policy, unless the view has set one of its own."""

    def middleware(request: HttpRequest) -> HttpResponse:
        response = get_response(request)
        policy = TOOL_POLICY if request.path.startswith(TOOL_PAGES) else STRICT_POLICY
        response.setdefault("Content-Security-Policy", policy)
        return response

    return middleware

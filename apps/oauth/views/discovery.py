"""The documents from which a client learns how to connect."""

from django.http import HttpRequest
from oauth2_provider.views import OAuthProtectedResourceMetadataView, OAuthServerMetadataView

from apps.oauth.addresses import resource_of


class McpMetadataView(OAuthProtectedResourceMetadataView):
    def get_resource(self, request: HttpRequest) -> str:
        return resource_of(request)


server_metadata = OAuthServerMetadataView.as_view()
resource_metadata = McpMetadataView.as_view()

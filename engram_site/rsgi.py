"""What `serve` gives Granian: the WSGI application, behind the front."""

from engram_site.wsgi import application as wsgi_application

# isort: split
# The front can be imported only once Django has been set up.
from engram_site.http.front.application import Front

application = Front(wsgi_application)

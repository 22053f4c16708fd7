"""A real S3 server on loopback, which counts its requests and can be made to refuse some."""

import logging
import os
import threading
from contextlib import contextmanager
from unittest import mock

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client

BUCKET = "tests"


class S3Server:
    def __init__(self):
        self.requests = []
        """The method and path of each."""
        self.intercept = None
        """Is called with each request's WSGI environment, and may return an answer: a status,
        or a status and an error code."""
        self._app, self._one_at_a_time = create_backend_app("s3"), threading.Lock()
        Client(self._app).put(f"/{BUCKET}")

    def __call__(self, request, respond):
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"]))
        if answer := self.intercept and self.intercept(request):
            status, code = answer if isinstance(answer, tuple) else (answer, None)
            body = f"<Error><Code>{code}</Code></Error>".encode() if code else b""
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(f"{status} Refused", [("Content-Length", str(len(body)))])
            return [body]
        with self._one_at_a_time:  # moto checks a write's condition and writes in two steps
            return self._app(request, respond)


@contextmanager
def s3_server():
    """Serve s3://tests, and point this process and its children at it."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, app := S3Server(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
    }
    try:
        with mock.patch.dict(os.environ, settings):
            yield app
    finally:
        server.shutdown()

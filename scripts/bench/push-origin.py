"""Reads uploads into one buffer and drops them, which neither nginx nor node:http can do cheaply.

Usage: push-origin.py PORT SANDBOX_URL [CERT KEY]. TAP and status calls go on to the sandbox.
"""

import http.client
import http.server
import ssl
import sys

port, sandbox, *identity = sys.argv[1:]


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_PUT(self):
        left = int(self.headers["Content-Length"])
        buffer = memoryview(bytearray(1 << 20))
        while left and (read := self.rfile.readinto1(buffer[:left])):
            left -= read
        self.answer(400 if left else 200, b"")

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        connection = http.client.HTTPConnection(sandbox.removeprefix("http://"))
        connection.request(self.command, self.path, body, dict(self.headers))
        reply = connection.getresponse()
        self.answer(reply.status, reply.read())

    do_POST = do_GET

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


server = http.server.ThreadingHTTPServer(("127.0.0.1", int(port)), Handler)
server.handle_error = lambda *_: None
if identity:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*identity)
    server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()

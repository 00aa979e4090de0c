"""Both sides of a marketplace: the one that calls the gateway, and the one that the gateway calls."""

import json
import uuid
from urllib.parse import parse_qs, urlsplit

from harness import Site, ok, until
from manual import blocks

TOKEN, PUBLISHER_KEY = "replace-this-token", "replace-this-key"
DOCUMENTED = blocks("docs/marketplace.md", "toml")[0]
HEADERS = {"x-marketplace-token": TOKEN, "x-request-id": "req-1", "x-user-id": "first"}
SIGNATURE = "?X-Signature=a%2Fb%2bc%7E=&empty="
"""Any re-encoding would change it."""

METHODS = """
[gateways.marketplace.methods]
mirror = { workflow = "mirror", inputs.image = "Data", outputs = { left = "Output", right = "Output" } }
gate = { workflow = "await_file", inputs.path = "Path", outputs.path = "Output" }
hybrid = { workflow = "shout", inputs.text = "Text", outputs = { loud = "Loud", file = { port = "Loud", s3 = true } } }
"""


class Marketplace(Site):
    """`troubles` maps a path's ending to the answers that come first. `bucket` is a boto3 client, if S3 is real."""

    def __init__(self, bucket=None):
        super().__init__(self._answer)
        self.bucket, self.troubles, self.objects, self.links = bucket, {}, {}, []

    def settings(self, methods=METHODS, before=""):
        return before + DOCUMENTED.replace("https://marketplace.example", self.url) + methods

    def seen(self, ending):
        return [each for each in self.requests if urlsplit(each.path).path.endswith(ending)]

    def callbacks(self, task, count=1):
        def arrived():
            found = [each for each in self.seen("/callback") if json.loads(each.body)["taskId"] == task]
            return len(found) >= count and found

        return until(arrived)

    def deleted(self):
        return {json.loads(each.body)["s3Key"] for each in self.seen("/delete")}

    def _link(self, operation, key):
        if self.bucket:
            self.links.append(self.bucket.generate_presigned_url(operation, {"Bucket": "results", "Key": key}))
        else:
            self.links.append(f"{self.url}/bucket/{key.rpartition('+')[2]}{SIGNATURE}&n={len(self.links)}")
        return self.links[-1]

    def _answer(self, request):
        url = urlsplit(request.path)
        for ending, answers in self.troubles.items():
            if url.path.endswith(ending) and answers:
                return answers.pop(0)
        if url.path == "/callback":
            return 201, b""
        if url.path.startswith("/bucket/"):
            if request.command == "PUT":
                self.objects[url.path] = request.body
            return (200, self.objects[url.path]) if url.path in self.objects else (404, b"")
        if (request.headers["x-publisher-key"], request.headers["Accept"]) != (PUBLISHER_KEY, "application/json"):
            return 401, b""
        match request.command, url.path.removeprefix("/api/v1/ai-resource"):
            case "POST", "/presigned-upload":
                key = f"a b&é+{uuid.uuid4()}/{json.loads(request.body)['s3Key']}"
                data = {"presignedUrl": self._link("put_object", key), "key": key}
            case "GET", "/presigned-download":
                data = {"url": self._link("get_object", parse_qs(url.query)["s3Key"][0])}
            case "POST", "/delete":
                if self.bucket:
                    self.bucket.delete_object(Bucket="results", Key=json.loads(request.body)["s3Key"])
                return 204, b""
            case _:
                return 404, b""
        return 200, json.dumps({"code": 0, "message": "success", "data": data}).encode()


class User:
    def __init__(self, server, name=None, **headers):
        self.server = server
        self.headers = HEADERS | {"x-user-id": name or str(uuid.uuid4())}
        self.headers |= {f"x-user-{key}": value for key, value in headers.items()}

    def post(self, route, body=None):
        return ok(self.server.http.post(f"/marketplace/{route}", json=body, headers=self.headers)).json()

    def call(self, method, **payload):
        return self.post("call", {"method": method, "payload": payload})

    def submit(self, method, **payload):
        called = self.call(method, **payload)
        assert called["errorCode"] == {"status": "SH_001", "reason": "pending"}
        return called["response"]["taskId"]

    def result(self, task):
        return self.post("result", {"taskId": task})

    def ended(self, task):
        return until(lambda: code(result := self.result(task)) not in (1, 2) and result)

    def run(self, method, **payload):
        return self.ended(self.submit(method, **payload))

    def counts(self):
        response = self.post("stats")["response"]
        return response["numRequestSuccess"], response["numRequestFailed"]


def code(body):
    return int(body["errorCode"]["status"].removeprefix("SH_"))

"""Requests, as a program makes them."""

import json
from urllib.parse import quote

import urllib3
from prometheus_client.parser import text_string_to_metric_families

READ_TOKEN, WRITE_TOKEN = "token-that-reads", "token-that-writes"


def about(name):
    return f"/v1/experiments/{quote(name, safe='')}"


class Client:
    def __init__(self, url, token=None):
        self.url = url
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def request(self, method, path, body=None):
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        return urllib3.request(method, self.url + path, body=data, headers=self.headers, timeout=90, retries=False)

    def get(self, path):
        return self.request("GET", path)

    def post(self, path, body=None):
        return self.request("POST", path, body)

    def json(self, path):
        response = self.get(path)
        assert response.status == 200, response.data
        return response.json()

    def metrics(self):
        """By name, and then by the values of the labels in the order of their names."""
        found = {}
        for family in text_string_to_metric_families(self.get("/metrics").data.decode()):
            for sample in family.samples:
                labels = tuple(value for _, value in sorted(sample.labels.items()))
                found.setdefault(sample.name.removeprefix("armwatch_"), {})[labels] = sample.value
        return found

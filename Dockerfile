FROM python:3.13-slim

RUN apt-get update && apt-get install -y --no-install-recommends tini && rm -r /var/lib/apt/lists/*
COPY pyproject.toml README.md /opt/aifu/source/
COPY aifu_server /opt/aifu/source/aifu_server
COPY store /opt/aifu/source/store
COPY workflows /opt/aifu/source/workflows
RUN python3 -m venv /opt/aifu/venv && /opt/aifu/venv/bin/pip install --quiet /opt/aifu/source --no-cache-dir
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/aifu

USER 10001
ENV PATH=/opt/aifu/venv/bin:$PATH HOME=/var/lib/aifu AIFU_HOME=/var/lib/aifu
ENV AIFU_SERVER__HOST=0.0.0.0 AIFU_SERVER__PORT=8443
VOLUME /var/lib/aifu
EXPOSE 8443

# The certificate may be for any name, and the request stays inside the container, so it is not verified.
HEALTHCHECK CMD ["python3", "-c", "import os, ssl, http.client as h; c = h.HTTPSConnection('127.0.0.1', int(os.environ['AIFU_SERVER__PORT']), timeout=5, context=ssl._create_unverified_context()); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
# Process 1 must collect the processes that a module's own children leave behind.
ENTRYPOINT ["tini", "--"]
CMD ["aifu", "serve"]

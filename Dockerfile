FROM python:3.12.11-slim-bookworm AS build
WORKDIR /source
COPY requirements.lock ./
RUN python -m venv /opt/gpb && /opt/gpb/bin/pip install -r requirements.lock
COPY pyproject.toml README.md ./
COPY protocol ./protocol
COPY spacecraft_sim ./spacecraft_sim
COPY ground_station ./ground_station
COPY gpb ./gpb
RUN /opt/gpb/bin/pip install --no-deps .

FROM python:3.12.11-slim-bookworm
# The image has no byte code for its standard library, and a read-only root could never keep any.
RUN python -m compileall -q -x '/(site-packages|tests?|idlelib)/' /usr/local/lib/python3.12
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home gpb && install -d -o gpb /data
COPY --from=build /opt/gpb /opt/gpb
ENV PATH=/opt/gpb/bin:$PATH
USER 10001
ENTRYPOINT ["gpb"]

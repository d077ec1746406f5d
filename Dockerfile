# One image for the master and the workers. It holds no key, no token and no patient's data.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

ENV PATH=/opt/flea/bin:$PATH FLEA_CACHE_DIR=/opt/flea/kernels PYTHONUNBUFFERED=1
WORKDIR /usr/src/flea

# Layers run from the least to the most often changed. First the dependencies. The official image ships its
# standard library without bytecode, which a read-only container would compile at every start.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/flea \
 && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
    > requirements.txt \
 && pip install --no-cache-dir --only-binary :all: -c constraints.txt -r requirements.txt \
 && python -c "import compileall, sysconfig; compileall.compile_dir(sysconfig.get_path('stdlib'), quiet=2)"

# Then the compiled kernels, so that no worker starts by compiling them.
COPY shared shared
COPY flea_worker flea_worker
RUN PYTHONPATH=shared python -B -c "from flea.settings.configuration import resolve; from flea_worker.warm_up import warm_up; \
[warm_up(resolve(task=task, preset=preset)) for task in ('forecast', 'postmeal', 'blood') for preset in ('default', 'paper')]"

# A new volume takes its mode from these folders, so it is writable whichever user the container runs as.
COPY . .
RUN pip install --no-cache-dir --no-deps . \
 && useradd --uid 10001 --user-group --no-create-home --no-log-init --home-dir /tmp flea \
 && install -d -m 1777 /state /token /data

ENV HOME=/tmp
USER 10001:10001
WORKDIR /state
CMD ["flea", "--help"]

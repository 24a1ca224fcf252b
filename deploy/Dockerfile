# From the repository's root:  docker build -f deploy/Dockerfile -t slicerecon .
# The cuda12 extra brings the toolkit, and the host brings the driver.
FROM nvidia/cuda:12.8.1-base-ubuntu24.04

RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

COPY pyproject.toml README.md /source/
COPY slicerecon /source/slicerecon
RUN pip install --no-cache-dir "/source[cuda12,s3]" && rm -rf /source

# Compiled kernels go where any user can write.
ENV HOME=/tmp
# glibc then reuses large arrays, whose pages the system would have to clear each time.
ENV MALLOC_TRIM_THRESHOLD_=536870912 MALLOC_MMAP_MAX_=0 MALLOC_ARENA_MAX=1
USER 1000
WORKDIR /data
CMD ["slicerecon", "doctor"]

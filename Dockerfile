FROM python:3.12-slim AS runtime
ENV PYTHONUNBUFFERED=1
WORKDIR /app
COPY requirements.lock ./
RUN pip install --no-cache-dir --requirement requirements.lock
COPY pyproject.toml README.md LICENSE ./
COPY controller controller
COPY plant_sim plant_sim
COPY config config
# COPY keeps the checkout's modes, and under umask 077 those let only root read.
RUN chmod -R a+rX /app \
    && pip install --no-cache-dir --no-deps . \
    && useradd --uid 10001 --no-create-home loopwright \
    && install --directory --owner loopwright /var/lib/loopwright
USER 10001
CMD ["loopwright", "--help"]

FROM runtime AS hil
USER 0
COPY requirements-test.lock ./
RUN pip install --no-cache-dir --requirement requirements-test.lock
COPY tests tests
RUN chmod -R a+rX /app
USER 10001

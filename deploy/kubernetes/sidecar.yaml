# A proxy in each of an application's pods. It needs the image and the Secret of docs/deployment.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: application
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: application}
  template:
    metadata:
      labels: {app.kubernetes.io/name: application}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9643"
    spec:
      terminationGracePeriodSeconds: 30
      initContainers:
        - name: pglarder
          image: registry.example.com/pglarder:0.1.0
          # Makes it a sidecar, which starts before the application and stops after it.
          restartPolicy: Always
          env:
            - name: PGLARDER_UPSTREAM
              valueFrom:
                secretKeyRef: {name: pglarder, key: upstream}
            - {name: PGLARDER_LISTEN, value: "127.0.0.1:6543"}
            - {name: PGLARDER_MAX_MEMORY, value: "128MiB"}
            - {name: PGLARDER_THREADS, value: "1"}
            - {name: PGLARDER_LOG_FORMAT, value: "json"}
          ports:
            - {name: proxy-metrics, containerPort: 9643}
          # Not /readyz: a database that is down should not keep the application from starting.
          startupProbe:
            httpGet: {path: /healthz, port: proxy-metrics}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: proxy-metrics}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      containers:
        - name: application
          image: registry.example.com/application:1.0.0
          env:
            - {name: PGHOST, value: "127.0.0.1"}
            - {name: PGPORT, value: "6543"}

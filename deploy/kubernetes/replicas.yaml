# Three proxies behind one address, pglarder:5432. They need the image and the Secret of docs/deployment.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pglarder
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: pglarder}
  strategy:
    # One cold cache at a time. The extra pod needs replication slots of its own.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  minReadySeconds: 30
  template:
    metadata:
      labels: {app.kubernetes.io/name: pglarder}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9643"
    spec:
      automountServiceAccountToken: false
      # The links to a Service of this name would be PGLARDER_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 35
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pglarder}
      containers:
        - name: pglarder
          image: registry.example.com/pglarder:0.1.0
          env:
            - name: PGLARDER_UPSTREAM
              valueFrom:
                secretKeyRef: {name: pglarder, key: upstream}
            - {name: PGLARDER_MAX_MEMORY, value: "512MiB"}
            - {name: PGLARDER_THREADS, value: "2"}
            - {name: PGLARDER_LOG_FORMAT, value: "json"}
          ports:
            - {name: postgres, containerPort: 6543}
            - {name: metrics, containerPort: 9643}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # The proxy stops accepting at SIGTERM, so the Service has to forget the pod first.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: "1", memory: 768Mi}
            limits: {memory: 768Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: v1
kind: Service
metadata:
  name: pglarder
spec:
  selector: {app.kubernetes.io/name: pglarder}
  # All connections of one client pod go to one proxy, so it reads its own writes.
  sessionAffinity: ClientIP
  sessionAffinityConfig:
    clientIP: {timeoutSeconds: 86400}
  ports:
    - {name: postgres, port: 5432, targetPort: postgres}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pglarder
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: pglarder}

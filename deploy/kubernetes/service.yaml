apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparsekrig
spec:
  replicas: 2
  selector:
    matchLabels: {app: sparsekrig}
  template:
    metadata:
      labels: {app: sparsekrig}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
    spec:
      # Kubernetes would otherwise set SPARSEKRIG_PORT to tcp://…, after the Service of this name.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 130  # the pause, the drain time, and 15 seconds to stop
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: service
          image: sparsekrig
          ports:
            - {name: http, containerPort: 8000}
          env:
            - name: SPARSEKRIG_API_KEYS
              valueFrom:
                secretKeyRef: {name: sparsekrig, key: api-keys}
            - name: SPARSEKRIG_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: sparsekrig, key: database-url}
            - name: SPARSEKRIG_THREADS
              valueFrom:
                resourceFieldRef: {resource: limits.cpu}
            - {name: SPARSEKRIG_FILES_URL, value: /files}
            - {name: SPARSEKRIG_MAX_DISK_BYTES, value: 90GB}
            - {name: SPARSEKRIG_DRAIN_SECONDS, value: "100"}
            # - {name: SPARSEKRIG_SCHEDULER, value: "tcp://sparsekrig-scheduler:8786"}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          lifecycle:
            # Requests still arrive until every proxy has dropped the pod, and after SIGTERM they would get 503.
            preStop:
              exec: {command: [sleep, "10"]}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: files, mountPath: /files}
            - {name: scratch, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: files
          persistentVolumeClaim: {claimName: sparsekrig-files}
        - {name: scratch, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: sparsekrig
spec:
  selector: {app: sparsekrig}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sparsekrig-files
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sparsekrig
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: sparsekrig}

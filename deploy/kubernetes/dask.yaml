apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparsekrig-scheduler
spec:
  replicas: 1
  selector:
    matchLabels: {app: sparsekrig-dask, role: scheduler}
  template:
    metadata:
      labels: {app: sparsekrig-dask, role: scheduler}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: sparsekrig
          args: [dask, scheduler, --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "1", memory: 4Gi}
          readinessProbe:
            tcpSocket: {port: 8786}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparsekrig-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: sparsekrig-dask, role: worker}
  template:
    metadata:
      labels: {app: sparsekrig-dask, role: worker}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: sparsekrig
          # 1.0 is all of the container's limit, whatever share of the cores its threads have.
          args: [dask, worker, "tcp://sparsekrig-scheduler:8786", --nthreads=4, --memory-limit=1.0, --no-dashboard]
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: sparsekrig-scheduler
spec:
  selector: {app: sparsekrig-dask, role: scheduler}
  ports:
    - {name: dask, port: 8786}
---
# Dask runs any code that it is sent, so only sparsekrig's own pods may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sparsekrig-dask
spec:
  podSelector:
    matchLabels: {app: sparsekrig-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: app, operator: In, values: [sparsekrig, sparsekrig-dask]}

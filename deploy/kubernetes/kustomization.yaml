# kubectl create secret generic sparsekrig --from-literal=api-keys=KEY --from-literal=database-url=postgresql://…
# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  # - dask.yaml  # and set SPARSEKRIG_SCHEDULER in service.yaml
images:
  - name: sparsekrig
    newName: sparsekrig  # where you pushed the image
    newTag: 0.1.0

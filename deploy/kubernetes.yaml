# For the Dask operator. Replace the image with your registry's, and the claim with your data's.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: distct
spec:
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: distct
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nworkers, "1", --nthreads, "4", --memory-limit, 8GB]
          resources:
            requests: {cpu: "4", memory: 8G}
            limits: {memory: 8G}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: distct-data}}]
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: distct
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: distct-data}}]
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: distct
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
---
# Whoever reaches the scheduler can run code on it: admit only its own pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distct
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: distct}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: distct}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}

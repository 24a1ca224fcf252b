# For the Dask Kubernetes operator. Push the image of deploy/Dockerfile and name it below, then:
#
#   deploy/make-certificates.sh tls
#   kubectl create secret generic slicerecon-tls --from-file=tls
#   kubectl apply -f deploy/kubernetes.yaml
#
# Submit from a pod that mounts the same volume and secret, with
# --scheduler tls://slicerecon-scheduler:8786. The claim slicerecon-data must be ReadWriteMany.
# For compressed files, add a DaskWorkerGroup of `dask worker --nthreads=1 --resources=ingest=1` with no GPU.
# The operator needs the port http-dashboard, which is plain HTTP and shows only the scheduler's state.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: slicerecon
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: slicerecon:latest
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --port=8786
            - --no-dashboard
            - --dashboard-address=:8787
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/scheduler.pem
            - --tls-key=/tls/scheduler.key
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: slicerecon-tls}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: slicerecon
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: slicerecon:latest
          args:
            - dask
            - cuda
            - worker
            - tls://slicerecon-scheduler:8786
            - --nthreads=4
            - --name=$(DASK_WORKER_NAME)
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/worker.pem
            - --tls-key=/tls/worker.key
          resources:
            limits: {nvidia.com/gpu: "1", memory: 16Gi}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: tls
          secret: {secretName: slicerecon-tls}
        - name: data
          persistentVolumeClaim: {claimName: slicerecon-data}

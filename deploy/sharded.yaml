# One operator's replica over several GPUs, with the Dask operator. Use it in place of replica.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pcbr-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: dask-tls/ca.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: dask-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: dask-tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: dask-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: dask-tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: dask-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: dask-tls/tls.key
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: pcbr
spec:
  scheduler:
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: pcbr, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, protocol: TCP, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, protocol: TCP, targetPort: http-dashboard}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: pcbr:1.2.0
          workingDir: /srv/pcbr
          command:
            - dask
            - scheduler
            - --protocol=tls
            - --host=$(POD_IP)
            - --port=8786
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          envFrom:
            - configMapRef: {name: pcbr-dask}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: http-dashboard}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: dask-tls, mountPath: /srv/pcbr/dask-tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: dask-tls, secret: {secretName: pcbr-dask-tls, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: worker
          image: pcbr:1.2.0-cuda
          workingDir: /srv/pcbr
          command:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME) # set by the operator
            - --host=$(POD_IP)
            - --nthreads=4
            - --memory-limit=0 # Dask would count the mapped dataset, and kill the worker
            - --no-dashboard
            - --dashboard-address=$(POD_IP):0
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://pcbr-scheduler:8786"}
          envFrom:
            - configMapRef: {name: pcbr-dask}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {nvidia.com/gpu: "1"}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /srv/pcbr/data, readOnly: true}
            - {name: dask-tls, mountPath: /srv/pcbr/dask-tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: pcbr-data, readOnly: true}
        - {name: dask-tls, secret: {secretName: pcbr-dask-tls, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pcbr
spec:
  replicas: 1
  strategy: {type: Recreate} # a second server would load its own shards beside the first's
  selector:
    matchLabels: {app: pcbr}
  template:
    metadata:
      labels: {app: pcbr}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9100"
    spec:
      terminationGracePeriodSeconds: 40 # the pause before the stop, and the 25 s drain
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: pcbr
          image: pcbr:1.2.0
          workingDir: /srv/pcbr
          command:
            - pcbr
            - serve
            - data/current
            - --previous=data/previous # so that a pod that restarts in an upgrade has both
            - --backend=cuda
            - --cluster=$(SCHEDULER)
            - --listen=$(POD_IP):7001
            - --web=$(POD_IP):7443 # web.yaml exposes it
            - --metrics=$(POD_IP):9100
            - --tls-cert=tls/tls.crt
            - --tls-key=tls/tls.key
            - --operator=$(OPERATOR)
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: OPERATOR
              valueFrom: {configMapKeyRef: {name: pcbr, key: operator}}
            - {name: SCHEDULER, value: "tls://pcbr-scheduler:8786"}
          envFrom:
            - configMapRef: {name: pcbr-dask}
          ports:
            - {name: grpc, containerPort: 7001}
            - {name: web, containerPort: 7443}
            - {name: metrics, containerPort: 9100}
          # Kubernetes' gRPC probes cannot speak TLS, so these use the plain HTTP port.
          startupProbe: # up to two hours, to hash and upload the dataset
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            failureThreshold: 1440
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
          livenessProbe: # patient, since workers may be loading their shards again
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            failureThreshold: 720
          lifecycle:
            preStop: # lets the Service stop sending connections first
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "4", memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /srv/pcbr/data, readOnly: true}
            - {name: tls, mountPath: /srv/pcbr/tls, readOnly: true}
            - {name: dask-tls, mountPath: /srv/pcbr/dask-tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: pcbr-data, readOnly: true}
        - {name: tls, secret: {secretName: pcbr-tls, defaultMode: 0440}}
        - {name: dask-tls, secret: {secretName: pcbr-dask-tls, defaultMode: 0440}}
        - {name: tmp, emptyDir: {}}

# Where rayjob.yaml keeps its runs. It is a file of its own so that deleting the job spares it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: prt-ray-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}

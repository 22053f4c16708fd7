# One campaign on a cluster of its own, for KubeRay 1.6 or later. Put in your image and campaign.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: prt-ray
spec:
  entrypoint: launch-or-resume /runs/humanoid humanoid --cases 100000
  submissionMode: SidecarMode
  backoffLimit: 3 # each retry gets a new cluster, and resumes the run
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0" # its cores are for the driver and the generator
        disable-usage-stats: "true"
      template:
        metadata:
          labels: {app: prt-ray}
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: head
              image: REGISTRY/prt-ray:0.3.0
              env:
                - {name: WORKERS, value: "160"} # all of maxReplicas at once
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: prt-ray-runs}
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 20
        rayStartParams: {}
        template:
          metadata:
            labels: {app: prt-ray}
          spec:
            securityContext: {runAsNonRoot: true}
            containers:
              - name: worker
                image: REGISTRY/prt-ray:0.3.0
                resources:
                  limits: {cpu: "8", memory: 8Gi}
---
# KubeRay follows the job through the dashboard's port, so the dashboard cannot be switched off.
# This closes every port to all but the cluster's own pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: prt-ray
spec:
  podSelector:
    matchLabels: {app: prt-ray}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: prt-ray}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}

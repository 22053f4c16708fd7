# A head, and up to 20 spot workers on AWS. Put in your image and region; see docs/cluster.md.
# Give campaigns --out s3://BUCKET/RUN, since `ray down` deletes the head's disk.
cluster_name: prt-ray
auth_mode: token
max_workers: 20
idle_timeout_minutes: 2

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/prt-ray:0.3.0
  container_name: prt-ray
  # Each worker holds a few of Ray's files open, and the image's user cannot raise a hard limit.
  run_options: ["--ulimit nofile=65536:65536"]

# One family of machines, since another kind of CPU may give other bits and be left out.
head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # its cores are for the driver and the generator
    node_config:
      InstanceType: c7i.xlarge
      # Room for the image beside the machine's own software, as in Ray's default for a head.
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 256}}]
  worker:
    min_workers: 1
    resources: {}
    node_config:
      InstanceType: c7i.8xlarge
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

# The image has everything. Ray's default commands would install packages over it.
setup_commands: []
head_setup_commands: []

head_start_ray_commands:
  - >-
    ray start --head --port=6379 --include-dashboard=false --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray start --address="$RAY_HEAD_IP:6379"

# For Ray's cluster launcher: ray up cluster/aws.yaml. Replace every value that has `your-` in it.
# The nodes have no public address. The security group must admit its own members, and SSH from your network alone.
# The head's role may start instances and pass the workers' role. Both may use the bucket and pull the image.
cluster_name: landtree
max_workers: 24
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-west-2
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: your-registry/landtree:0.1.0
  container_name: landtree
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_AUTH_MODE=token
    - --env RAY_AUTH_TOKEN_PATH=/etc/ray/auth_token
    - --env LANDTREE_WORKSPACE=s3://your-bucket/landtree
    - --env MLFLOW_TRACKING_URI=http://your-mlflow-host:5000

# Made by: ray get-auth-token --generate
file_mounts:
  /etc/ray/auth_token: ~/.ray/auth_token

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m7i.xlarge
      IamInstanceProfile: {Name: your-head-role}
      <<: &machine
        ImageId: your-image-with-docker-and-the-nvidia-driver
        SubnetIds: [your-private-subnet]
        SecurityGroupIds: [your-security-group]
        MetadataOptions: {HttpTokens: required}
        BlockDeviceMappings:
          - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true}}
  cpu:
    min_workers: 0
    max_workers: 16
    resources: {}
    node_config:
      <<: *machine
      InstanceType: m7i.4xlarge
      IamInstanceProfile: {Name: your-worker-role}
      InstanceMarketOptions: {MarketType: spot}
  gpu:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      <<: *machine
      InstanceType: g5.2xlarge
      IamInstanceProfile: {Name: your-worker-role}
      InstanceMarketOptions: {MarketType: spot}

# The image has everything. Without these, the launcher installs a Ray of its own choice.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379

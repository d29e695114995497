"""The job on Kafka: route by user, attribute in shards, release. docs/operations.md has the commit order."""

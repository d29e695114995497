"""From files, frames and Kafka records to checked events. How a row is read never depends on other rows."""

require('./job.cjs')(require, require('graphql-mongodb-events/mongo-scheduler-more'));

// The build that users get, not the source.
export * from '../../dist/index.mjs';

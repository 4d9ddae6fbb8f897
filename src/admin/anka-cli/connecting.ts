export { type ConnectionResult, connectCallers, disconnectCallers } from './connections.ts';

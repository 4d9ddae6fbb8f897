export { canChange } from './writable.ts';

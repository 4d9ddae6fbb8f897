export { SMALL_READ_BYTES } from './socket-reader.ts';

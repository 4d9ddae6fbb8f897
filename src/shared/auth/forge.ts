// The build makes a bundle of its own from this file.
export { default as forge } from 'node-forge';

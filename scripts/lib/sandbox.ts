export { SandboxController } from '../../src/demo/sandbox/controller.ts';
export { SandboxRegistry } from '../../src/demo/sandbox/registry.ts';

export { commandIn } from './plist.ts';

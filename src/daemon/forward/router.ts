export { Router } from '../router.ts';

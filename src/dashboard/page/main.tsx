import { render } from 'preact';

render(<h1>Events</h1>, document.getElementById('app')!);
